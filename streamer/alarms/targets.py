"""The targets of notices: what the configured Apprise URLs name, each by itself."""

import copy
import logging
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from streamer.alarms.notices import Notice
from streamer.config.credentials import read_secret
from streamer.config.notify import NotifyConfig
from streamer.errors import InputError

URLS_VARIABLE = "STREAMER_NOTIFY_URLS"
MAX_TARGETS = 128  # Each takes a thread. Like the next, a bound on input and not a tuned value.
MAX_URLS = 32

_LEAST_APPRISE = (1, 9, 4)  # As in pyproject.toml. An older one never sends.
_APPRISE_TYPES = ("success", "warning", "failure")
_WHERE = f"notify.urls_file or {URLS_VARIABLE}"


class Target(NamedTuple):
    """Somewhere that a notice can go."""

    name: str
    """Safe to log."""
    send: Callable[[Notice], bool]
    """Tells whether the notice got through."""
    is_several: bool
    """True if it could not be split, so that a failed notice may still have reached some."""


def configured_targets(config: NotifyConfig) -> list[Target]:
    """The targets of all URLs, in their order."""
    secret = read_secret(config.urls_file, "notify.urls_file", URLS_VARIABLE)
    lines = secret.get_secret_value().splitlines() if secret else []
    urls = [url for line in lines if not line.lstrip().startswith("#") for url in line.split()]
    if len(urls) > MAX_URLS:
        raise InputError(f"more than {MAX_URLS} URLs in {_WHERE}")
    targets = [target for number, url in enumerate(urls, 1) for target in _targets_of(url, number)]
    if len(targets) > MAX_TARGETS:
        raise InputError(f"the URLs in {_WHERE} name more than {MAX_TARGETS} targets")
    return targets


def _import_apprise() -> Any:
    # These libraries log URLs, and the tokens in them.
    for library in ("apprise", "urllib3", "requests", "requests_oauthlib", "oauthlib"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)
    try:
        import apprise
    except ImportError:
        raise InputError(
            "notifications need the extra 'notify'; install it with: pip install apprise"
        ) from None
    if tuple(map(int, re.findall(r"\d+", apprise.__version__))) < _LEAST_APPRISE:
        raise InputError(
            f"notifications need Apprise {'.'.join(map(str, _LEAST_APPRISE))} or later, but "
            f"{apprise.__version__} is installed; upgrade it with: pip install --upgrade apprise"
        )
    return apprise


def _targets_of(url: str, number: int) -> list[Target]:
    apprise = _import_apprise()
    service = apprise.Apprise.instantiate(url)
    if service is None:
        raise InputError(
            f"URL {number} in {_WHERE} is not one that Apprise knows: "
            "compare it with the Apprise manual"
        )
    if service.overflow_mode == apprise.OverflowMode.UPSTREAM:
        # A service that refuses a long message would refuse each retry too.
        service.overflow_mode = apprise.OverflowMode.TRUNCATE
    name, parts = f"URL {number} ({service.service_name})", _split(service)
    if len(parts) < 2:
        return [Target(name, _sender(apprise, service), _count(service) > 1)]
    return [
        Target(f"target {place} of {name}", _sender(apprise, part), False)
        for place, part in enumerate(parts, 1)
    ]


def _count(service: Any) -> int:
    """The requests for one notice. Apprise 2 multiplies them by the attempts that the URL asks."""
    return len(service) // (int(getattr(service, "retry", 0)) + 1)


def _split(service: Any) -> list[Any]:
    """A copy of the service for each of its targets, or none if that cannot be done.

    Apprise gives one verdict for all targets of a URL, so a retry would go to all of them. Its
    plug-ins keep targets in lists of differing names: those on which their `len` depends.
    """

    def changed(lists: dict[str, Any]) -> Any:
        other = copy.copy(service)
        vars(other).update(lists)
        return other

    lists = {
        key: value
        for key, value in vars(service).items()
        if type(value) in (list, set, tuple) and len(changed({key: type(value)()})) != len(service)
    }
    emptied = {key: type(value)() for key, value in lists.items()}
    parts = [
        changed(copy.deepcopy(emptied) | {key: type(value)([target])})
        for key, value in lists.items()
        for target in value
    ]
    is_exact = len(parts) == _count(service) and all(_count(part) == 1 for part in parts)
    return parts if is_exact else []


def _sender(apprise: Any, service: Any) -> Callable[[Notice], bool]:
    services = apprise.Apprise(service)

    def send(notice: Notice) -> bool:
        try:
            sent = services.notify(
                title=notice.title,
                body=notice.body or notice.title,
                notify_type=apprise.NotifyType(_APPRISE_TYPES[notice.level]),
                body_format=apprise.NotifyFormat.TEXT,
            )
        except Exception:  # Whatever a plug-in raises may quote the URL.
            return False
        return bool(sent)

    return send
