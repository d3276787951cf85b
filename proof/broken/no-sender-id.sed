# The SUV has no sender ID. Both directions then have one keystream, and the server
# takes its own start tag for the client's.
# breaks classical.pv server-agreement separate-directions
# pattern IK
s/derive(prk, suv), sender)\.$/derive(prk, suv), C)./
