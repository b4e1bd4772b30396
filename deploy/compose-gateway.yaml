# For a mint's operator: a Nutshell mint with the gateway beside it. Whoever runs this must not also
# run the relay. docs/mint-operators.md has the lines for the mint's TLS proxy.
#   export MINT_SETTINGS=/srv/mint/.env MINT_DATA=/srv/mint/data
#   docker compose -f deploy/compose-gateway.yaml up -d
#
# Nutshell limits every address but 127.0.0.1. Across Docker's bridge, it would take all sealed
# requests for one wallet's, and all others too unless the TLS proxy sends X-Forwarded-For. So both
# containers use the host's network, and listen only on its loopback. Sharing the mint's own network
# would not do: the gateway would be cut off whenever Docker restarted the mint.
name: cashu-mint

services:
  mint:
    # If you already run a mint, name its version here.
    image: cashubtc/nutshell:0.20.2
    # These flags win over MINT_LISTEN_HOST, which Docker guides set to 0.0.0.0.
    command: [poetry, run, mint, --host, 127.0.0.1, --port, "3338"]
    restart: unless-stopped
    network_mode: host
    env_file:
      - ${MINT_SETTINGS:?the full path of the .env file with MINT_PRIVATE_KEY and the backend}
    volumes:
      # A mint that starts with its old key and no database accepts spent ecash again, so a
      # mistyped path must not become a new, empty folder.
      - type: bind
        source: ${MINT_DATA:?the full path of the data folder, which holds mint/mint.sqlite3}
        target: /app/data
        bind: { create_host_path: false }
    stop_grace_period: 11m

  gateway:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command:
      - gateway
      - --target=http://127.0.0.1:3338
      - --listen=127.0.0.1:3339
      - --admin=127.0.0.1:9458
      - --state-dir=/var/lib/oblivious-relay/gateway
    restart: unless-stopped
    network_mode: host
    # So Compose stops the gateway first, and the mint only when the sealed payments are done.
    depends_on: [mint]
    volumes:
      # Holds the identity by which wallets know this gateway. Back it up.
      - gateway-state:/var/lib/oblivious-relay
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ulimits:
      # A core dump would hold keys and ecash.
      core: 0
      nofile: 65536
    # A payment that is under way may take ten minutes.
    stop_grace_period: 11m

volumes:
  gateway-state:
