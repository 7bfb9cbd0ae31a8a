"""Run as `s3_server.py SECRET`. Serves S3 on a free loopback port, with one bucket, `cache`.

A signed request must be signed with the secret. An unsigned one may only read.
"""

import hashlib
import logging
import os
import re
import sys

# The server's own AWS library must not look for credentials anywhere.
os.environ.update(
    AWS_ACCESS_KEY_ID="unused", AWS_SECRET_ACCESS_KEY="unused", AWS_EC2_METADATA_DISABLED="true"
)


def is_allowed(request, secret):
    """Signs the request again with botocore, since moto does not look at signatures."""
    from botocore.auth import S3SigV4Auth
    from botocore.awsrequest import AWSRequest
    from botocore.credentials import Credentials

    if "Authorization" not in request.headers:
        return request.method == "GET"
    fields = dict(re.findall(r"(\w+)=([^, ]+)", request.headers["Authorization"]))
    headers = {name: request.headers[name] for name in fields["SignedHeaders"].split(";")}
    url = f"http://{request.host}{request.environ['RAW_URI']}"
    again = AWSRequest(method=request.method, url=url, headers=headers)
    again.context["timestamp"] = headers["x-amz-date"]
    signer = S3SigV4Auth(Credentials("test", secret), "s3", "us-east-1")
    text = signer.string_to_sign(again, signer.canonical_request(again))
    return (
        signer.signature(text, again) == fields["Signature"]
        and hashlib.sha256(request.get_data()).hexdigest() == headers["x-amz-content-sha256"]
    )


def main(secret):
    import flask
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    app = create_backend_app("s3")
    is_serving = False

    @app.before_request
    def refuse_strangers():
        if is_serving and not is_allowed(flask.request, secret):
            return "<Error><Code>SignatureDoesNotMatch</Code></Error>", 403
        return None

    assert app.test_client().put("http://127.0.0.1/cache").status_code == 200
    is_serving = True
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    # One request at a time, as moto takes no lock around its objects.
    server = make_server("127.0.0.1", 0, app)
    print(f"http listening on 127.0.0.1:{server.server_port}", flush=True)
    server.serve_forever()


if __name__ == "__main__":
    main(sys.argv[1])
