listen:
  - address: 0.0.0.0:8443
    tls:
      acme:
        domains: ["${RELAY_DOMAIN}"]
admin:
  address: 0.0.0.0:9458
routes:
  - path: /
    mint: "${MINT_URL}"
