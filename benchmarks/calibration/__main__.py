from benchmarks import page

if __name__ == "__main__":
    page.main("calibration")
