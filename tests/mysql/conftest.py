from tests.support.mariadb import guarded, mariadb

__all__ = ["guarded", "mariadb"]
