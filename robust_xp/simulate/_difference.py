"""Where a stored description and a current one first differ, in words."""

from typing import Any

from ._identity import BYTECODE
from ._names import is_ours


def difference(stored: object, current: object, path: tuple[str, ...] = ()) -> str | None:
    """None if the two agree."""
    if isinstance(stored, list) and isinstance(current, list) and len(stored) == len(current):
        stored, current = ({str(i): x for i, x in enumerate(xs)} for xs in (stored, current))
    if isinstance(stored, dict) and isinstance(current, dict):
        stored, current = _comparable(stored, current)
        for key in sorted(stored.keys() | current.keys()):
            if key in stored and key in current:
                if found := difference(stored[key], current[key], (*path, key)):
                    return found
            elif not key.startswith(BYTECODE):
                return f"{'.'.join((*path, key))} is {'gone' if key in stored else 'new'}"
        return None
    if stored == current:
        return None
    if path and (path[-1] == "outline" or path[-1].startswith(BYTECODE)):
        return f"the code of {'.'.join(path[:-1]) or 'the function'} has changed"
    return f"{'.'.join(path) or 'it'} was {stored!r:.80} and is now {current!r:.80}"


def _comparable(*pair: dict[str, Any]) -> list[dict[str, object]]:
    """The two without what a release may change in this package's own objects."""
    if all("owner" in x and is_ours(x.get("function")) for x in pair):
        # A method may move to another base class.
        return [x | {"function": x["function"].rpartition(".")[2]} for x in pair]
    if not all(is_ours(x.get("type")) and "state" in x for x in pair):
        return list(pair)
    stored, current = (_attributes(x["state"]) for x in pair)
    if stored is None or current is None:
        return list(pair)
    # A class may gain an attribute, or an option, which counts once it is chosen.
    names = (stored.keys() & current.keys()).union(*(x.get("chosen", ()) for x in pair))
    return [
        {"type": x["type"], "state": {k: v for k, v in state.items() if k in names}}
        for x, state in zip(pair, (stored, current), strict=True)
    ]


def _attributes(state: object) -> dict[str, object] | None:
    """Version 1 has a scikit-learn estimator's attributes second in the recipe of its pickle."""
    if isinstance(state, list) and len(state) > 1:
        state = state[1]
    return state if isinstance(state, dict) else None
