"""Makes the certificates and keys of one run."""

import subprocess

NEW_CERTIFICATE = "req -x509 -days 2 -noenc -newkey ec -pkeyopt ec_paramgen_curve:P-256"


def openssl(directory, arguments):
    command = ["openssl", *arguments.split()]
    return subprocess.check_output(command, cwd=directory, stderr=subprocess.PIPE)


def write_certificates(directory):
    """Writes a CA (ca.pem, ca.der) and its certificate for localhost (cert.pem, key.pem)."""
    openssl(directory, f"{NEW_CERTIFICATE} -subj /CN=ca -keyout ca-key.pem -out ca.pem")
    openssl(directory, "x509 -in ca.pem -outform der -out ca.der")
    openssl(
        directory,
        f"{NEW_CERTIFICATE} -subj /CN=localhost -keyout key.pem -out cert.pem"
        " -CA ca.pem -CAkey ca-key.pem -addext subjectAltName=DNS:localhost"
        " -addext basicConstraints=CA:FALSE",
    )


def public_key_der(directory, key_file):
    return openssl(directory, f"pkey -in {key_file} -pubout -outform der")


def write_payjoin_keys(directory):
    """Writes one bare secp256k1 key configuration, the only kind that Payjoin wallets accept."""
    openssl(directory, "ecparam -name secp256k1 -genkey -noout -out payjoin.pem")
    point = public_key_der(directory, "payjoin.pem")[-65:]
    key_id_and_kem = bytes.fromhex("01 0016")
    hkdf_sha256_with_chacha = bytes.fromhex("0004 0001 0003")
    config = key_id_and_kem + point + hkdf_sha256_with_chacha
    (directory / "payjoin-keys").write_bytes(config)
