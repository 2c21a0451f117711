"""The paper's experiments. Run them with `make paper` or `make paper-quick`."""
