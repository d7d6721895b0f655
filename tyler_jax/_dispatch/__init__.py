"""From checked arguments to a back end. Only this folder chooses between the two."""
