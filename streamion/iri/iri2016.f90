! Electron density from IRI-2016 at many places in one process.
! Input: year, month * 100 + day, UT hour, sunspot number, F10.7; the lowest height, the highest and
! the step in km; then a latitude and longitude a line. Output: a profile a line. Argument: the data folder.
program profiles
  implicit none
  character(256) :: folder
  common /folders/ folder
  character(256) :: argument
  logical :: options(50)
  integer :: year, month_day, status
  real :: hour, sunspots, flux, lowest, highest, step, lat, lon, extras(100), results(20, 1000)

  call get_command_argument(1, argument)
  folder = argument
  call read_ig_rz
  call readapf107

  options = .true.
  options([4, 5, 6, 21, 23, 28, 29, 30, 33, 35, 39]) = .false.  ! the model's standard choices
  options([2, 3, 26, 34]) = .false.  ! no temperatures, ions, storms or messages
  options([17, 25, 32]) = .false.  ! the solar level is given

  read (*, *) year, month_day, hour, sunspots, flux
  read (*, *) lowest, highest, step
  do
    read (*, *, iostat=status) lat, lon
    if (status /= 0) exit
    extras = -1
    extras(33) = sunspots
    extras([41, 46]) = flux
    call iri_sub(options, 0, lat, lon, year, month_day, hour + 25, lowest, highest, step, results, extras, argument)
    print '(1000ES13.5)', results(1, :nint((highest - lowest) / step) + 1)
  end do
end program
