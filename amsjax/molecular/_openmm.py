"""OpenMM, which is an extra, and its units."""

from typing import Any

import numpy as np

from amsjax import _checks


def import_openmm() -> Any:
    try:
        import openmm.app
    except ImportError:
        raise ImportError('Molecules need OpenMM: pip install "amsjax[molecular]"') from None
    return openmm


def in_md_units(value: Any) -> Any:
    unit = import_openmm().unit
    return value.value_in_unit_system(unit.md_unit_system) if unit.is_quantity(value) else value


def stripped(name: str, value: Any, kind: str, power: int = 1) -> Any:
    """A quantity as a number of that unit of OpenMM's. A bare number is taken to be one."""
    unit = import_openmm().unit
    wanted = getattr(unit, kind) ** power
    if isinstance(value, list | tuple):
        return [stripped(name, entry, kind, power) for entry in value]
    if not unit.is_quantity(value):
        _checks.mind_units(name, value)
        return value
    if not value.unit.is_compatible(wanted):
        raise TypeError(f"{name} must be in a unit like {wanted}, not {value.unit}.")
    return value.value_in_unit(wanted)


def positive(name: str, value: Any, kind: str, power: int = 1) -> float:
    _checks.require_host(f"Setting the {name} of a molecule", value)
    return _checks.positive_number(name, stripped(name, value, kind, power))


def as_positions(positions: Any, n_atoms: int) -> np.ndarray:
    array = np.array(stripped("positions", positions, "nanometer"), float)
    if array.shape != (n_atoms, 3):
        raise ValueError(
            f"positions must have the system's shape {(n_atoms, 3)}, not {array.shape}."
        )
    if not np.isfinite(array).all():
        raise ValueError(
            f"positions must be finite, unlike atom {np.argwhere(~np.isfinite(array))[0, 0]}."
        )
    return array
