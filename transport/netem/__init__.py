"""An injector of loss and delay that speaks the language of netem, and needs no root."""
