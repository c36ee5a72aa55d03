# The bench of four-devices, with each transmitter on a host of its own. Every host gets this file
# and the keys from `airgrad keygen`. Start them in any order:
#
#     airgrad server several-hosts.yaml           on the host of the receiving Pluto
#     airgrad device several-hosts.yaml --id 0    on the host of the first transmitter, and so on
extends: four-devices

radio:
  lead_s: 0.5  # leaves the schedule time to cross the network

network:
  host: 192.0.2.10  # replace with the server's address on your network
  port: 5757
  keys: ~/.airgrad/keys
