from spiketorch import experiment as ex

from . import main

if __name__ == "__main__":
    raise SystemExit(ex.launch(main))
