# A relay for any public gateway that opts in to Lantern Zero. This was tested only against a local
# stand-in. docs/discovery.md has the details.
listen:
  - address: "[::]:443"
    tls:
      acme: { domains: [relay.example] }

# Lantern Zero's relays must publish a contact, and how long they keep data. Write what is true of
# your whole server, with any proxy or firewall that logs addresses.
operator:
  name: Example Collective
  contact: ops@relay.example
  retention: >-
    We write down no client addresses and no requests.
    We keep counts of requests and errors for 30 days.

publish_policy: true

discovery:
  purposes: ["LanternZero v0 4bca76ac-1094-4330-97df-03d5c81b576d"]
  # If you also run a Lantern Zero server, your relay must refuse it:
  # deny_hosts: ["*.your-server.example"]
