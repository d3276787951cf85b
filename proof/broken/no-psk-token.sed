# The PSK is not mixed in. Whoever has the private keys can then read.
# breaks psk.pv psk-secrecy
# pattern IK
s/fromKey(preshared)/ck/
