"""A local worker process. It ends when its standard input, a pipe from the driver, closes.

So no worker outlives its driver, even one that was killed outright. It is a program of its own, not
a multiprocessing child, because that would run the user's script again.
"""

import asyncio
import gc
import os
import sys
import threading
from importlib import import_module


def _exit_with_driver(pipe: int) -> None:
    while os.read(pipe, 1):
        pass
    os._exit(0)


async def _serve(address: str, device: str) -> None:
    from distributed import Worker

    from tvsweep._cluster.pool import GPU, LOOPBACK

    # The driver has already fitted the number of workers to the memory.
    async with Worker(
        address,
        nthreads=1,
        memory_limit=0,
        host=LOOPBACK,
        dashboard_address=f"{LOOPBACK}:0",
        resources={GPU: 1} if device == "gpu" else None,
    ) as worker:
        await worker.finished()


def main(address: str, task_module: str, device: str = "cpu") -> None:
    # On Windows, loading NumPy's libraries hangs while a thread is reading standard input itself.
    pipe = os.dup(sys.stdin.fileno())
    os.dup2(os.open(os.devnull, os.O_RDONLY), sys.stdin.fileno())
    threading.Thread(target=_exit_with_driver, args=(pipe,), daemon=True).start()
    gc.disable()  # a quarter of the time of these imports would go on collections that free nothing
    import_module(task_module)
    from tvsweep._cluster.pool import quiet_dask

    gc.freeze()
    gc.enable()
    with quiet_dask():
        asyncio.run(_serve(address, device))
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
