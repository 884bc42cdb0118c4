"""What a fit returns: draws, diagnostics, plots and files."""
