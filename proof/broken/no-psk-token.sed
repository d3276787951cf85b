# The PSK is not mixed in. Whoever has the private keys can then pose as either end.
# breaks psk.pv psk-client-agreement psk-server-agreement psk-secrecy
# pattern IK
s/fromKey(preshared)/ck/
