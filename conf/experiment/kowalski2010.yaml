# @package _global_
n_mixtures: 10
experiment:
  title: Kowalski, Vincent and Gribonval (2010)
  studies:
    Tables I and II: >
      scene.spacing=0.05,1
      method=duet,narrowband-l1,narrowband-lasso,narrowband-elasso,wideband-lasso,wideband-elasso
      scene.rt60=0,0.05,0.25
    SDR against the number of sources: >
      method=duet,narrowband-l1,narrowband-lasso,narrowband-elasso,wideband-lasso,wideband-elasso
      scene.n_sources=3,4,5,6
    Narrowband SDR against lambda: >
      method=narrowband-lasso,narrowband-elasso method.n_iter=100
      method.lam_stop=0.0001,0.001,0.01,0.1,0.3
    Wideband SDR against lambda: >
      method=wideband-lasso,wideband-elasso method.precondition=false method.n_iter=250
      method.window_ms=46 method.overlap=0.5 method.window=sine
      method.lam_stop=0.0001,0.001,0.01,0.1,0.3
    Plain solvers by iterations: >
      method=wideband-lasso method.precondition=false method.lam_stop=0.0003
      method.solver=ista,fista,nesterov method.n_iter=10,30,100,300
    The preconditioned iteration by iterations: >
      method=wideband-lasso method.n_iter=3,10,30,100
    Objective at a fixed lambda: >
      method=wideband-lasso method.precondition=false method.lam_stop=0.003 method.continuation=0
      method.history=true method.n_iter=300 n_mixtures=1 method.solver=ista,fista,nesterov
