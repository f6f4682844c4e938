"""What every layer needs: errors, limits, compilation, threads and small linear algebra."""
