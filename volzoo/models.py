"""The models of five theses, to be read, copied and changed. A checkout has them in `models/`."""

from pathlib import Path

# A wheel puts that folder here, where it takes this file's place.
__path__ = [str(Path(__file__).parents[1] / "models")]

from volzoo.models import (  # type: ignore[attr-defined]  # noqa: F401
    gasparini2013,
    ishizawa2008,
    paixao2021,
    salazar2004,
    switching_monograph,
)
