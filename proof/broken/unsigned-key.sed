# The X25519 key is not signed. Whoever has seen a delegation can then show it as their own.
# breaks names.pv client-name server-name name-secrecy
# pattern XX
s/ = (r, static, l)\./ = (r, l)./
