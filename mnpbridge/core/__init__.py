"""What every layer needs: errors, checks of arguments and limits, and progress bars."""
