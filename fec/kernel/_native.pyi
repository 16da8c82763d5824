from .fallback import Block as Block
from .fallback import Window as Window
from .framing import Packer as Packer
from .framing import Unpacker as Unpacker

def paths() -> list[str]: ...
def use(path: str, /) -> None: ...
