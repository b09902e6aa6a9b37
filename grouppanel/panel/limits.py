"""Size limits, checked before anything of that size is allocated."""

from grouppanel._errors import PanelDataError, check_count

MAX_COLUMNS = 2_000
MAX_VARYING = 100
MAX_PERIOD_EFFECTS = 5_000
MAX_GROUPS = 10_000
MAX_CELLS = 2_000_000_000  # 16 GB
MAX_FORMULA_TERMS = 20_000


def check_size(what: str, size: int, limit: int, remedy: str) -> None:
    """Refuse a size past its limit."""
    if size > limit:
        raise PanelDataError(f"{what}: {size:,}, past the limit of {limit:,}. {remedy}")


def check_group_count(option: str, value: object, n_units: int) -> int:
    """Return `value` if there can be that many groups."""
    count = check_count(option, value)
    if count > n_units:
        raise PanelDataError(
            f"{option}={count} asks for more groups than the {n_units:,} units. "
            "Ask for fewer groups."
        )
    check_size(option, count, MAX_GROUPS, "Ask for fewer groups.")
    return count
