"""The keys that say how to reach a broker."""

from pydantic import SecretStr

from drivers.settings import Address, Settings


class MqttSettings(Settings):
    """`[mqtt]`."""

    broker: Address
    username: str | None = None
    password: SecretStr | None = None
