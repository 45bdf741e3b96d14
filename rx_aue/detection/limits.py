"""How many sequences either search takes."""

from rx_aue.errors import SettingsError

MAX_USERS = 4096  # every pair of them is compared
MAX_SEQUENCE_SAMPLES = 2**21  # of all users together


def check_population(length: int, population: int) -> None:
    most = min(MAX_USERS, MAX_SEQUENCE_SAMPLES // length)
    if population > most:
        raise SettingsError(
            f"a `population` of {population:,} is past the limit of {most:,} users with a "
            f"`pilot_length` of {length:,}: lower `population`, or give fewer `sequences`"
        )
