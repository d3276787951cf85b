# The SUV has no sender ID. The server then takes its own start tag for the client's.
# breaks classical.pv server-agreement
# pattern IK
s/derive(prk, suv), sender)\.$/derive(prk, suv), C)./
