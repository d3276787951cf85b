version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - errorlint
    - gocritic
    - intrange
    - misspell
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    errcheck:
      # Close is called for its effect on paths that already have a result.
      # Where its error carries news (a written file), the code checks it.
      exclude-functions:
        - (io.Closer).Close
        - (net.Conn).Close
        - (net.Listener).Close
        - (*github.com/keyaknet/keyaknet/channel.Conn).Close
        - (*github.com/keyaknet/keyaknet/mux.Session).Close
        - (*github.com/keyaknet/keyaknet/mux.Stream).Close
    nolintlint:
      require-explanation: true
      require-specific: true

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

run:
  allow-parallel-runners: true
