"""Adds to sweep/hooks.py: holds back chosen requests to S3, after all of tvsweep's own checks."""

import asyncio
import re

from s3fs import S3FileSystem

from sweep.hooks import CONTROL, script
from tvsweep._store import claims

_call_s3, _revoke = S3FileSystem._call_s3, claims._revoke


def note(name, line):
    with (CONTROL / name).open("a") as file:
        print(line, file=file)


async def call_s3(self, method, *args, **options):
    orders, request = script(), f"{method} {options.get('Key')}"
    if not re.search(orders.get("hold", "^$"), request):
        return await _call_s3(self, method, *args, **options)
    note("held", request)
    while script().get("hold"):
        await asyncio.sleep(0.05)
    return await _call_s3(self, method, *args, **options)


def revoke(folder, claim):
    if not script().get("unguarded"):
        _revoke(folder, claim)


S3FileSystem._call_s3, claims._revoke = call_s3, revoke
