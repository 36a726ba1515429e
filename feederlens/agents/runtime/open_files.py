"""Room for the files and sockets of many agents in one process."""

from __future__ import annotations

FILES_A_FEEDER = 8  # a head's store with two logs, its lock and its socket, and some to spare


def allow_open_files(more: int) -> None:
    """As far as the hard limit lets it. The usual soft limit of 1,024 is for programs that use select()."""
    try:
        import resource
    except ImportError:  # Windows has no such limit
        return
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY:
        wanted = soft + more if hard == resource.RLIM_INFINITY else min(soft + more, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
