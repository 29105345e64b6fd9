"""Why a connection to the broker failed, in words that say what to do."""

import ssl

from valleyfill.protocol.link_events import Refused

# OpenSSL's X509_V_ERR codes
_NOT_YET_VALID = 9
_EXPIRED = 10
_OTHER_NAME = (62, 64)
_BAD_LOGIN = (134, 135)  # MQTT's reason codes
_ALERTS = {
    "CERTIFICATE_EXPIRED": "this client's certificate has expired: issue a new one",
    "CERTIFICATE_REVOKED": "this client's certificate is revoked",
    "CERTIFICATE_REQUIRED": "the broker wants a client certificate: set cert_file and key_file",
    "UNKNOWN_CA": "this client's certificate is not from a CA that the broker trusts",
    "BAD_CERTIFICATE": "the broker refused this client's certificate",
    "WRONG_VERSION_NUMBER": "the broker does not speak TLS on this port: check the url",
}


def explain(error: BaseException | None) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        if error.verify_code == _EXPIRED:
            return "the broker's certificate has expired: renew it, or set this computer's clock"
        if error.verify_code == _NOT_YET_VALID:
            return "the broker's certificate is not valid yet: set this computer's clock"
        if error.verify_code in _OTHER_NAME:
            return "the broker's certificate is for another host name: check the url, or renew it for this name"
        return f"the broker's certificate is not trusted, {error.verify_message}: ca_file must name the fleet's CA"
    if isinstance(error, ssl.SSLError):
        return next((words for alert, words in _ALERTS.items() if alert in str(error)), f"TLS failed: {error.reason}")
    return str(error or "no connection")


def explain_close(tls: bool, has_certificate: bool) -> str:
    """For a broker that hangs up before it has answered the login."""
    if not tls:
        return "the broker hung up before the login: if it speaks TLS, start the url with mqtts://"
    guess = (
        "this client's certificate may be expired or not trusted" if has_certificate else "it may want a certificate"
    )
    return f"the broker hung up before the login: {guess}"


def explain_login(reason: str, code: int) -> str:
    if code in _BAD_LOGIN:
        reason += "; check the username and password, and reload the broker after an enrolment"
    return f"the broker refused the login: {reason}"


def explain_hang_up(unanswered: str) -> str:
    """For a broker that hangs up after the login. It may do that over a packet that is too large, or forbidden."""
    if not unanswered:
        return "the connection was closed"
    return f"the broker hung up without answering {unanswered}: if this goes on, check its size limit and its ACL"


def explain_refused(event: Refused, broker: str) -> str:
    """A warning about refused subscriptions. Empty once nothing is refused."""
    if not event.filters:
        return ""
    effect = "so no new power can be booked" if event.blocking else "so what is sent there is missed"
    return (
        f"{broker} has refused, or not answered, the subscription to {', '.join(event.filters)}, {effect}. "
        "It is asked again. If this lasts, check the broker's health, and this login's rights in its ACL."
    )
