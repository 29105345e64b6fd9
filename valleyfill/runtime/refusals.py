"""Why a connection to the broker failed, in words that say what to do."""

import ssl

_NOT_YET_VALID, _EXPIRED = 9, 10  # OpenSSL's X509_V_ERR codes
_OTHER_NAME = (62, 64)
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
    doubt = (
        "this client's certificate may be expired or not trusted" if has_certificate else "it may want a certificate"
    )
    return f"the broker hung up before the login: {doubt}"
