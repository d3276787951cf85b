# The role is not signed. The stolen X25519 key of a server then makes the thief a client
# of that name, and the other way round.
# breaks names.pv client-name server-name
# pattern IK
s/ = (r, static, l)\./ = (static, l)./
