"""A login host, a scheduler, three workers and S3, which speak only TLS and share no folder."""

import datetime
import ipaddress
import sys

import boto3
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from hosts.network import SUBNET, Host, Network
from sweep.support import PATIENCE, wait_for

NAMES = ("s3", "scheduler", "login", "node1", "node2", "node3")
ADDRESSES = {name: f"{SUBNET}.{number}" for number, name in enumerate(NAMES, 2)}
SCHEDULER = f"tls://{ADDRESSES['scheduler']}:8786"
BUCKET = "lab"
CERTIFICATE, KEY = "public.crt", "private.key"  # the names that MinIO looks for
AWS = {
    "AWS_ENDPOINT_URL": f"https://{ADDRESSES['s3']}",
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "for-tests",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CA_BUNDLE": CERTIFICATE,
}
_TLS = {"ca_file": CERTIFICATE, "cert": CERTIFICATE, "key": KEY}
_DASK = [f"--tls-{name.replace('_', '-')}={file}" for name, file in _TLS.items()]
_DASK += ["--no-dashboard", "--dashboard-address=127.0.0.1:0"]
_DRIVER = (sys.executable, "-c", "import hosts.hooks, tvsweep._cli; exit(tvsweep._cli.main())")


def credentials():
    """A key, and its certificate for the address of S3. Dask asks only who signed it."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=lab"), datetime.timedelta(1)
    address = x509.IPAddress(ipaddress.ip_address(ADDRESSES["s3"]))
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([address]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    return {
        CERTIFICATE: certificate.public_bytes(pem),
        KEY: key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain),
    }


class Lab:
    def __init__(self, folder, minio):
        self.network = Network(folder)
        environment = AWS | {"OMP_NUM_THREADS": "1"}
        self.hosts = [Host(self.network, *entry, environment) for entry in ADDRESSES.items()]
        self.s3, self.scheduler, self.login, *self.workers = self.hosts
        for name, data in credentials().items():
            for home in (folder, *(host.home for host in self.hosts)):
                (home / name).write_bytes(data)
        self.s3.start(
            *(minio, "server", "data", f"--address={self.s3.address}:443", "--certs-dir=."),
            MINIO_ROOT_USER=AWS["AWS_ACCESS_KEY_ID"],
            MINIO_ROOT_PASSWORD=AWS["AWS_SECRET_ACCESS_KEY"],
            MINIO_BROWSER="off",
            MINIO_UPDATE="off",
        )
        self.bucket = None

    def prepare(self):
        """Undo what the last test did, and start whatever is not running."""
        self.network.mend()
        self.login.kill()
        self.login.process = None
        for host in self.hosts:
            host.order()
            for name in ("held", "solves"):
                (host.home / name).unlink(missing_ok=True)
        if not self.scheduler.is_running:
            self.scheduler.start(
                *(sys.executable, "-m", "dask", "scheduler", f"--host={SCHEDULER}", *_DASK),
                # The least that Dask allows. It is how long a silent host is waited for.
                DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP="11s",
            )
        for host in self.workers:
            if not host.is_running:
                host.start(
                    *(
                        sys.executable,
                        "-m",
                        "dask",
                        "worker",
                        SCHEDULER,
                        f"--host={host.address}",
                        *_DASK,
                    ),
                    *("--nthreads=1", "--no-nanny", "--preload=hosts.hooks"),
                    # So that one which is cut off works on, however slowly the test runs.
                    DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP=f"{PATIENCE}s",
                )
        self.wait_for(lambda: all("Registered to" in host.output() for host in self.workers))
        if self.bucket is None:
            self.wait_for(lambda: "API: https" in self.s3.output())
            self.bucket = boto3.Session().resource("s3").create_bucket(Bucket=BUCKET)

    def start_sweep(self, name, *words):
        out = f"s3://{BUCKET}/{name}"
        cluster = ["cluster=existing", f"cluster.address={SCHEDULER}"]
        cluster += [f"cluster.tls_{key}={file}" for key, file in _TLS.items()]
        quick = ("--no-report", "tracking=none")
        self.login.start(*_DRIVER, "run", f"--out={out}", *quick, *cluster, *words)
        return out

    def finish_sweep(self):
        code = self.login.process.wait(PATIENCE)
        assert "Traceback" not in self.login.output()
        return code

    def versions(self, name):
        """A digest of each object in a sweep's store."""
        entries = self.bucket.objects.filter(Prefix=f"{name}/results.zarr/")
        return {entry.key: entry.e_tag for entry in entries}

    def wait_for(self, condition):
        """It fails at once if a sweep does."""

        def holds():
            assert self.login.process is None or self.login.process.poll() not in (1, 2)
            return condition()

        return wait_for(holds)
