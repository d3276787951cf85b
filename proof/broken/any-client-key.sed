# The server does not check the client's key. Any client then connects.
# breaks classical.pv server-accepted
# pattern IK
s/let accept = (rs = listed) in/let accept = true in/
