"""The asyncio layer. It moves bytes and sets timers, and holds no protocol logic."""
