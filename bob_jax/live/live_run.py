"""What `Live` and `LiveBlend` share: an update is all or nothing, and the state is saved."""

from typing import Any, ClassVar, Self

from bob_jax._xla.programs import cpu_by_default
from bob_jax.api.tables.scale import check_magnitude
from bob_jax.errors import InputError
from bob_jax.io.messages import FilePath, reason
from bob_jax.io.tables.record import Table
from bob_jax.io.tables.table import refuse_codes
from bob_jax.live.new_rows import InputOptions
from bob_jax.live.state_file import damaged, writing_state


class LiveRun:
    """The base class of `Live` and `LiveBlend`. A subclass sets the four attributes below."""

    _kind: ClassVar[str]  # in the state file
    _settings: dict[str, Any]  # as the state file holds them
    _columns: tuple[str, ...]
    _snapshot: Any  # a `TableSnapshot` or a `BlendSnapshot`, which holds all that an update changes

    @cpu_by_default
    def _take_in(self, table: Table, options: InputOptions) -> None:
        """Count the new rows of `table`, which has this run's columns. Nothing changes until the last statement."""
        check_magnitude(table)
        refuse_codes(table, expected=self._settings.get("loss_range", (0, 0)))
        self._snapshot = self._snapshot.after(table, options)._replace(time_name=table.time_name)

    @property
    def _totals(self) -> dict[str, Any]:
        """The totals since the first round, with the waiting rows included."""
        return self._snapshot.current.totals

    @property
    def rounds(self) -> int:
        """How many rounds have been counted. For a blend, these are the rows that have had their truth."""
        return self._totals["rounds"]

    @property
    def _algorithm(self) -> str:
        return "bob-strict" if self._settings["strict"] else "bob"

    def save(self, path: FilePath) -> None:
        """Replace the file in one step, so that a crash leaves the old state or the new.

        Args:
            path: Where to write the state, as JSON.
        """
        with writing_state(path, self._state()):
            pass

    def _state(self) -> dict[str, Any]:
        """What the state file holds."""
        return {"kind": self._kind, "settings": self._settings, **self._snapshot.saved()}

    @classmethod
    @cpu_by_default
    def _from_state(cls, state: dict[str, Any], arguments: dict[str, Any], path: FilePath) -> Self:
        """Create a run with these `arguments`, and restore the `state` that was read from `path`."""
        try:
            live = cls(**arguments)
        except (TypeError, InputError) as error:
            raise damaged(path, str(error)) from None
        try:
            live._snapshot = live._snapshot.restored(state)
        except (KeyError, IndexError, TypeError, ValueError, OverflowError) as error:
            raise damaged(path, reason(error)) from None
        return live
