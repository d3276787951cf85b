# An XX client does not check the key in message 2. Any server can then answer it.
# breaks classical.pv client-accepted refuser-accepted
# pattern XX
/if rs = listed then/d
