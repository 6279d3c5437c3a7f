from primer_ray.cli import main

main()
