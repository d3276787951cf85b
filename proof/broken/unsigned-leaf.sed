# The leaf is not signed. Where two leaves have one key, the thief of an X25519 key that one
# has signed then gets the other's name.
# breaks names.pv client-name
# pattern IK
s/ = (r, static, l)\./ = (r, static)./
