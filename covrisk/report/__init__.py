"""Plots and the HTML report. They show tables that other layers computed."""
