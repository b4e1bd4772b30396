# The relay does not start until this file has a route. Remove the # before the settings below,
# put in your own names, and run `sudo systemctl enable --now oblivious-relay`.
# `acme` gets a certificate from Let's Encrypt, and accepts its terms.
# In /usr/share/doc/oblivious-relay/docs, community-relay.md shows how to rehearse that first,
# and configuration.md lists every key.

#listen:
#  - address: "[::]:443"
#    tls:
#      acme: { domains: [relay.example] }
#admin: { address: 127.0.0.1:9458 }
#key_tunnels: true
#timeouts: { response_head: 5m, drain: 5m } # payments can take minutes
#routes:
#  - path: /
#    mint: https://mint.example # or gateway: URL
