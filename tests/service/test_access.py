import pytest

from primer_ray.errors import InputError
from primer_ray.service import access

# The test client calls the application in this process: these addresses are only text in its requests.
ELSEWHERE = "http://192.0.2.7:8000"


@pytest.mark.parametrize(("header", "status"), [("", 401), ("Bearer wrong", 401), ("Bearer sesame", 200)])
def test_with_a_token_the_model_needs_it(connect, header, status):
    client = connect("sesame", ELSEWHERE)
    assert client.get("/model", headers={"Authorization": header}).status_code == status


def test_the_token_is_checked_before_the_body_and_not_for_health_or_the_page(connect):
    client = connect("sesame", ELSEWHERE)
    assert client.post("/forecast", content=b"junk").status_code == 401
    assert [client.get(path).status_code for path in ("/health", "/", "/docs")] == [200] * 3


def test_without_a_token_only_local_calls_are_served(connect):
    assert connect().get("/model", headers={"Origin": "http://127.0.0.1:8000"}).status_code == 200
    assert connect(url=ELSEWHERE).get("/model", headers={"Host": "localhost"}).status_code == 403
    assert connect().get("/model", headers={"Host": "rain.example"}).status_code == 403
    assert connect().get("/model", headers={"Origin": "http://rain.example"}).status_code == 403


def test_only_loopback_may_be_served_without_a_token(monkeypatch):
    monkeypatch.setenv(access.TOKEN_VARIABLE, " ")
    for host in ("127.0.0.1", "::1", "localhost"):
        access.require_token_for(host)
    for host in ("0.0.0.0", "::", "", "rain.example"):
        with pytest.raises(InputError, match=access.TOKEN_VARIABLE):
            access.require_token_for(host)
    monkeypatch.setenv(access.TOKEN_VARIABLE, "sesame")
    access.require_token_for("0.0.0.0")
