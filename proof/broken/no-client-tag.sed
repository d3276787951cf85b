# The server awaits no start tag. A replayed message 1 then connects.
# breaks classical.pv server-agreement
# pattern IK
/in(net, =startTag(direction(prk, instance, C)));/d
