"""The models of five theses, as published."""

from . import gasparini2013, ishizawa2008, paixao2021, salazar2004, switching_monograph

__all__ = ["gasparini2013", "ishizawa2008", "paixao2021", "salazar2004", "switching_monograph"]
