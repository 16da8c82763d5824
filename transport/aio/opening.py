"""What `connect` and `serve` return."""

from collections.abc import Coroutine, Generator
from contextlib import AbstractAsyncContextManager
from typing import Any, TypeVar

_Opened = TypeVar("_Opened", bound=AbstractAsyncContextManager[Any, None])


class Opening(Coroutine[Any, Any, _Opened]):
    """A coroutine that also works in `async with`, which then closes what it opened."""

    def __init__(self, coroutine: Coroutine[Any, Any, _Opened]) -> None:
        self._coroutine = coroutine

    def __await__(self) -> Generator[Any, None, _Opened]:
        return self._coroutine.__await__()

    def send(self, value: Any) -> Any:
        return self._coroutine.send(value)

    def throw(self, *error: Any) -> Any:
        return self._coroutine.throw(*error)

    def close(self) -> None:
        self._coroutine.close()

    async def __aenter__(self) -> _Opened:
        self._opened = await self._coroutine
        return self._opened

    async def __aexit__(self, *how: Any) -> None:
        await self._opened.__aexit__(*how)
