"""Decimals, dates and times, by their names in Avro, Kafka Connect and Debezium.

A value that Python cannot hold, such as the last moment that a long can count to, is missing. So it can cost a row only
if the job uses it.
"""

from collections.abc import Callable, Mapping
from datetime import UTC, date, datetime, time, timedelta
from functools import partial
from typing import Any

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_EPOCH = datetime(1970, 1, 1)
_MILLI, _MICRO, _NANO = 10**3, 10**6, 10**9
_LARGEST_SCALE = 400
_CONNECT = "org.apache.kafka.connect.data."
_DEBEZIUM = "io.debezium.time."
DECIMALS = ("decimal", f"{_CONNECT}Decimal")
VARIABLE_DECIMAL = "io.debezium.data.VariableScaleDecimal"


def decimal(unscaled: bytes, scale: int) -> int | float:
    """unscaled·10^−scale, of a big-endian integer in two's complement."""
    if abs(scale) > _LARGEST_SCALE:
        raise OverflowError
    digits = int.from_bytes(unscaled, "big", signed=True)
    return int(digits * 10**-scale) if scale <= 0 else float(digits / 10**scale)


def _moment(epoch: datetime, per_second: int, ticks: int) -> datetime:
    return epoch + timedelta(microseconds=ticks * _MICRO // per_second)


def _time_of_day(per_second: int, ticks: int) -> time:
    return _moment(_NAIVE_EPOCH, per_second, ticks).time()


def _date(days: int) -> date:
    return _EPOCH.date() + timedelta(days)


_TIMES: dict[str, Callable[[int], Any]] = {
    "date": _date,
    "time-millis": partial(_time_of_day, _MILLI),
    "time-micros": partial(_time_of_day, _MICRO),
    "timestamp-millis": partial(_moment, _EPOCH, _MILLI),
    "timestamp-micros": partial(_moment, _EPOCH, _MICRO),
    "timestamp-nanos": partial(_moment, _EPOCH, _NANO),
    "local-timestamp-millis": partial(_moment, _NAIVE_EPOCH, _MILLI),
    "local-timestamp-micros": partial(_moment, _NAIVE_EPOCH, _MICRO),
    "local-timestamp-nanos": partial(_moment, _NAIVE_EPOCH, _NANO),
}
_SYNONYMS = {
    f"{_CONNECT}Date": "date",
    f"{_CONNECT}Time": "time-millis",
    f"{_CONNECT}Timestamp": "timestamp-millis",
    f"{_DEBEZIUM}Date": "date",
    f"{_DEBEZIUM}Time": "time-millis",
    f"{_DEBEZIUM}MicroTime": "time-micros",
    f"{_DEBEZIUM}Timestamp": "timestamp-millis",
    f"{_DEBEZIUM}MicroTimestamp": "timestamp-micros",
    f"{_DEBEZIUM}NanoTimestamp": "timestamp-nanos",
}
_TIMES |= {name: _TIMES[synonym] for name, synonym in _SYNONYMS.items()}
_TIMES[f"{_DEBEZIUM}NanoTime"] = partial(_time_of_day, _NANO)
KNOWN = frozenset([*_TIMES, *DECIMALS, VARIABLE_DECIMAL])


def standard_name(name: str) -> str:
    """Avro's, where it has one."""
    return _SYNONYMS.get(name, name)


def logical_value(name: str, value: Any, parameters: Mapping[str, Any]) -> Any:
    """What a stored value of one of the `KNOWN` types means. One of the wrong kind stays as it is."""
    try:
        if name == VARIABLE_DECIMAL:
            return decimal(value["value"], value["scale"])
        if name in DECIMALS:
            return decimal(value, int(parameters.get("scale", 0))) if isinstance(value, bytes) else value
        return _TIMES[name](value) if isinstance(value, int) else value
    except (OverflowError, ValueError, TypeError, KeyError):
        return None
