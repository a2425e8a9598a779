"""The paper's study, and the mode that it uses: noise on ideal directions, with no frames."""
