# @package _global_
n_mixtures: 10
experiment:
  title: Kowalski, Vincent and Gribonval (2010)
  studies:
    Tables I and II: >
      scene.spacing=0.05,1 method=duet,narrowband-l1,wideband-lasso,wideband-elasso
      scene.rt60=0,0.05,0.25
    Table I, the narrowband Lasso by lambda: >
      method=narrowband-lasso method.n_iter=60
      scene.spacing=0.05,1 scene.rt60=0,0.05,0.25 method.lam_stop=0.004,0.03
    Table I, the narrowband E-Lasso by lambda: >
      method=narrowband-elasso method.n_iter=40
      scene.spacing=0.05,1 scene.rt60=0,0.05,0.25 method.lam_stop=0.1,0.3
    # Close microphones with no echoes do best at a small λ of the plain problem, which is slow.
    Table I, anechoic and close, narrowband: >
      scene.spacing=0.05 scene.rt60=0 method=narrowband-lasso,narrowband-elasso
      method.whiten=false method.n_iter=500 method.lam_stop=0.0001
    Table I, anechoic and close, wideband: >
      scene.spacing=0.05 scene.rt60=0 method=wideband-lasso,wideband-elasso
      method.precondition=false method.n_iter=500 method.lam_stop=0.0001
      method.window_ms=46 method.overlap=0.5 method.window=sine
    Anechoic and close, preconditioned to convergence: >
      scene.spacing=0.05 scene.rt60=0 method=wideband-lasso,wideband-elasso method.n_iter=200
      method.window_ms=46 method.overlap=0.5 method.window=sine
    SDR against the number of sources: >
      method=duet,narrowband-l1,wideband-lasso,wideband-elasso scene.n_sources=3,4,5,6
    Narrowband SDR against lambda: >
      method=narrowband-lasso,narrowband-elasso method.n_iter=60 method.whiten=false
      method.lam_stop=0.001,0.01,0.1,0.3
    Wideband SDR against lambda: >
      method=wideband-lasso,wideband-elasso method.precondition=false method.n_iter=200
      method.window_ms=46 method.overlap=0.5 method.window=sine n_mixtures=3
      method.lam_stop=0.0003,0.01,0.1
    Plain solvers by iterations: >
      method=wideband-lasso method.precondition=false method.lam_stop=0.0003 n_mixtures=3
      method.solver=ista,fista,nesterov method.n_iter=10,30,100
    The preconditioned iteration by iterations: >
      method=wideband-lasso n_mixtures=3 method.n_iter=10,30,100
    Objective at a fixed lambda: >
      method=wideband-lasso method.precondition=false method.lam_stop=0.003 method.continuation=0
      method.history=true method.n_iter=300 n_mixtures=1 method.solver=ista,fista,nesterov
