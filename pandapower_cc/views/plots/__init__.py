"""The pictures behind `cc.plotting`. matplotlib is imported only when one is drawn."""
