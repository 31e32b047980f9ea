version: "2"
linters:
  default: standard
  enable:
    - errorlint
    - gocritic
    - misspell
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usetesting
  settings:
    errcheck:
      exclude-functions:
        # Printing to a terminal or a buffer has nowhere to report failure.
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
        # Closing a module cannot lose data.
        - (*github.com/bpfvm/bpfvm.Module).Close
    nolintlint:
      require-explanation: true
      require-specific: true
formatters:
  enable:
    - gofmt
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
