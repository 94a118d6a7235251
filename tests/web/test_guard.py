import pytest
from aiohttp import web
from aiohttp.test_utils import make_mocked_request

from streamer.config import HttpConfig
from streamer.web.guard import Guard


def request(host, **headers):
    headers |= {"Host": host, "Content-Type": "application/json"}
    return make_mocked_request("POST", "/api/command", headers)


def status(check, asked):
    try:
        check(asked)
    except web.HTTPException as refusal:
        return refusal.status
    return 200


@pytest.mark.parametrize(
    ("bound", "host", "reading", "acting"),
    [
        ("127.0.0.1", "localhost:8765", 200, 200),
        ("::1", "[::1]:8765", 200, 200),
        ("127.0.0.1", "rebound.example:8765", 403, 403),
        ("127.0.0.1", "proxy.example", 200, 403),
        ("0.0.0.0", "192.0.2.7:8765", 200, 403),
        ("0.0.0.0", "localhost:8765", 200, 403),
    ],
)
def test_without_a_token_actions_are_for_loopback_only(bound, host, reading, acting, monkeypatch):
    monkeypatch.delenv("STREAMER_HTTP_TOKEN", raising=False)
    guard = Guard(HttpConfig(names=["proxy.example"]), bound)
    assert status(guard.check_reading, request(host)) == reading
    assert status(guard.check_action, request(host)) == acting


def test_the_token_from_a_file_opens_actions_under_known_names(tmp_path):
    (tmp_path / "token").write_text("sesame\n")
    guard = Guard(HttpConfig(token_file=tmp_path / "token", names=["Lab.example"]), "0.0.0.0")
    token = {"Authorization": "Bearer sesame"}
    own = request("lab.example", Origin="https://lab.example", **token)
    assert status(guard.check_action, own) == 200
    assert status(guard.check_action, request("lab.example")) == 401
    assert status(guard.check_action, request("other.example", **token)) == 403
