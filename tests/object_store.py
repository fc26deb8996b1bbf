"""An S3-compatible server on loopback, for the fixture `s3`."""

import os
import re
import socket
import subprocess
import sys
import uuid
from pathlib import Path

from pyarrow import fs

from tests.service.servers import eventually

KEY, SECRET = "AKIAEFFECTFLOWTESTS", "effectflow-dummy-secret"


class ObjectStore:
    """moto, in a process of its own. `environment` is all that a client needs to reach it, and
    keeps it from looking anywhere else. `files` is a PyArrow file system for it."""

    def __init__(self, folder):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.endpoint = f"http://127.0.0.1:{self.port}"
        self.environment = {
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_REGION": "us-east-1",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_ENDPOINT_URL_S3": self.endpoint,
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        self._log = folder / "requests.log"
        command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(self.port)]
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                command, stdout=log, stderr=log, env=os.environ | self.environment
            )
        try:
            eventually(self._listens, seconds=90)
        except BaseException:
            self.stop()
            raise

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    @property
    def files(self):
        return fs.S3FileSystem(
            access_key=KEY,
            secret_key=SECRET,
            region="us-east-1",
            endpoint_override=self.endpoint,
            allow_bucket_creation=True,
        )

    def bucket(self):
        """The name of a new, empty bucket."""
        self.files.create_dir(name := f"test-{uuid.uuid4().hex[:12]}")
        return name

    def upload(self, folder):
        """Copy a folder into a new bucket, and return its address."""
        path = f"{self.bucket()}/{folder.name}"
        files = self.files
        for file in filter(Path.is_file, folder.rglob("*")):
            with files.open_output_stream(f"{path}/{file.relative_to(folder)}", None) as stream:
                stream.write(file.read_bytes())
        return f"s3://{path}"

    def requests(self):
        """The method and path of every request so far."""
        return re.findall(r"(GET|HEAD|PUT|POST|DELETE) (/\S*) HTTP", self._log.read_text())

    def stop(self):
        self._process.terminate()
        self._process.wait()
