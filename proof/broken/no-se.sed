# The token se is left out. The server's own key then lets a thief pose as a client.
# breaks classical.pv server-agreement
# pattern IK
s/mixKey(\(mixKey(mixEphemeral.*DH(e, re))\), [a-z]*DH([es], r[es]))/\1/
