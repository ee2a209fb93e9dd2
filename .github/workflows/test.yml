name: test
on: [push, pull_request]

jobs:
  readme:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    # The real stocks are not here. With CI unset, their tests skip.
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - if: runner.os != 'Windows'
        run: |
          unset CI
          make demo PYTHON=python
          make test
      - if: runner.os == 'Windows'
        shell: cmd
        run: |
          set CI=
          python -m venv .venv || exit /b
          call .venv\Scripts\activate
          pip install -e ".[test]" || exit /b
          bayesfish demo || exit /b
          pytest -n 2 -m "not examples"
