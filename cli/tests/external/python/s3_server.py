"""Serves S3 on a free loopback port, with one empty bucket named `cache`, until it is killed."""

import http.client
import logging
import os
import threading

# The server's own AWS library must not look for credentials anywhere.
os.environ.update(
    AWS_ACCESS_KEY_ID="unused", AWS_SECRET_ACCESS_KEY="unused", AWS_EC2_METADATA_DISABLED="true"
)


def main() -> None:
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    # One request at a time: moto's listings and overwrites are not safe beside other requests.
    server = make_server("127.0.0.1", 0, create_backend_app("s3"))
    threading.Thread(target=server.serve_forever).start()
    connection = http.client.HTTPConnection("127.0.0.1", server.server_port)
    connection.request("PUT", "/cache")
    if connection.getresponse().status != 200:
        os._exit(1)
    print(f"http listening on 127.0.0.1:{server.server_port}", flush=True)


if __name__ == "__main__":
    main()
