"""`run_blend`, which turns a table of forecasts into a report. Live blending uses the same modules."""
