"""The words that wireless and federated-learning researchers use, and the settings they stand for.

They are only suggested, never accepted, since most fit several settings. A key's own name and its
choices need no row, nor do plurals, `num_` in front, or a unit at the end.
"""

_LOCAL = "under learning.algorithm=fedavg or the like"

# Each row: the words, the setting, and a note where the key's description would not do.
# - `key` takes the value that the user gave. `key=VALUE` in capitals takes another kind of value.
# - Further settings in a row are those without which the first would change nothing. If several
#   values would serve, the note says so instead, lest the user's own be replaced.
# - A word's rows are suggested in this order, so the likeliest comes first.
USUAL_WORDS: list[tuple[str, str, str]] = [
    # The system
    ("clients users workers nodes ues agents participants parties device k n tx", "devices", ""),
    ("edge_devices transmitters senders learners", "devices", ""),
    ("m n rx nr nrx rx_antennas receive_antennas bs_antennas ant mimo", "antennas", ""),
    ("epochs iterations iters steps t max_rounds max_iter comm_rounds", "rounds", ""),
    ("communication_rounds global_rounds global_epochs server_rounds", "rounds", ""),
    ("random_seed random_state rng manual_seed", "seed", ""),
    ("batch_size bs b minibatch minibatch_size local_bs local_batch local_batch_size", "batch", ""),
    ("workers threads cores cpus jobs", "network.threads", ""),
    (
        "seeds trials runs repeats repetitions monte_carlo",
        "",
        "for several seeds, give `seeds` in a sweep file, or to airgrad.sweep",
    ),
    ("out output output_dir out_dir save_dir log_dir", "", "a run's folder is --out, or `out`"),
    ("config preset", "", "a preset or a file is the first argument, or `extends` in a file"),
    # Data and model
    ("data_dir data_path data_root datadir root", "data", ""),
    ("data_set task", "dataset", ""),
    ("arch architecture net neural_network", "model", ""),
    ("mnist", "dataset=mnist", ""),
    ("fashion fashion_mnist fmnist", "dataset=fashion_mnist", ""),
    ("cifar cifar10", "dataset=cifar10", ""),
    ("mlp", "model=mlp", ""),
    ("cnn", "model=cnn", ""),
    ("resnet resnet18", "model=resnet18", ""),
    ("split distribution data_distribution heterogeneity", "learning.partition", ""),
    ("uniform random homogeneous homo", "learning.partition=iid", ""),
    (
        "non_iid niid heterogeneous hetero label_skew lda dir",
        "learning.partition=dirichlet",
        "Non-IID: each device draws its class shares, the more uneven the smaller learning.alpha.",
    ),
    (
        "non_iid niid heterogeneous hetero label_skew pathological",
        "learning.partition=shards",
        "Non-IID: each device holds two classes.",
    ),
    (
        "non_iid niid heterogeneous hetero label_skew pathological",
        "learning.partition=one-class",
        "Non-IID, the default: each device holds one class.",
    ),
    (
        "alpha beta dirichlet_alpha dir_alpha concentration heterogeneity",
        "learning.alpha learning.partition=dirichlet",
        "",
    ),
    (
        "classes_per_client classes_per_device shards_per_client shards_per_user",
        "learning.partition_options.classes learning.partition=shards",
        "Classes that each device holds.",
    ),
    ("samples_per_client samples_per_device samples_per_user", "learning.samples", ""),
    ("eval_every eval_interval eval_freq test_interval test_freq", "learning.test_every", ""),
    ("label label_column target", "learning.target_column", ""),
    ("features feature_columns columns usecols inputs", "learning.input_columns", ""),
    ("columns drop exclude_columns ignore_columns", "learning.drop_columns", ""),
    ("categorical one_hot onehot dummies", "learning.categorical_columns=auto", ""),
    ("criterion loss_fn loss_function", "learning.loss", ""),
    ("ce cross_entropy_loss", "learning.loss=cross-entropy", ""),
    ("own_loss model_loss", "learning.loss=auto", "The model's own, if it takes the labels."),
    ("mse_loss l2", "learning.loss=mse", ""),
    ("mae l1", "learning.loss=torch.nn:L1Loss", ""),
    ("augmentation", "learning.augment", ""),
    # Training
    (
        "lr learning_rate rate eta step_size server_lr global_lr server_learning_rate",
        "learning.rate",
        "The server's learning rate, which is the only one under the default `fedsgd`.",
    ),
    (
        "lr learning_rate rate eta step_size local_lr client_lr local_learning_rate",
        "learning.local_rate",
        f"The devices' learning rate, {_LOCAL}.",
    ),
    (
        "epochs e local_ep local_epochs",
        "learning.local_epochs",
        f"A device's passes over its samples in a round, {_LOCAL}.",
    ),
    ("iterations iters steps tau local_iterations local_iters", "learning.local_steps", ""),
    ("optimiser optimizer optim opt server_optimizer", "learning.optimiser", ""),
    (
        "optimiser optimizer optim opt client_optimizer local_optimizer local_optimiser",
        "learning.local_optimiser",
        f"The devices' optimiser, {_LOCAL}.",
    ),
    ("adamw", "learning.local_optimiser=adamw", f"AdamW on the devices, {_LOCAL}."),
    ("momentum server_momentum", "learning.momentum learning.optimiser=sgd", ""),
    (
        "momentum local_momentum",
        "learning.local_momentum",
        f"Momentum of the devices' SGD, {_LOCAL}.",
    ),
    ("wd l2 decay regularisation regularization", "learning.weight_decay", ""),
    ("lr_decay decay gamma lr_schedule lr_scheduler scheduler", "learning.schedule=NAME", ""),
    ("algorithm algo alg strategy method aggregation aggregator", "learning.algorithm", ""),
    ("local_sgd federated_averaging", "learning.algorithm=fedavg", ""),
    ("fedadam", "learning.algorithm=fedavg learning.optimiser=adam", "Adam at the server."),
    ("fedavgm", "learning.algorithm=fedavg learning.momentum=0.9", "Momentum at the server."),
    (
        "mu proximal_mu prox_mu",
        "learning.algorithm_options.mu learning.algorithm=fedprox",
        "The weight of FedProx's proximal term.",
    ),
    (
        "c frac fraction fraction_fit client_fraction participation_rate",
        "learning.participation",
        "",
    ),
    (
        "clients_per_round devices_per_round users_per_round active_clients active_devices "
        "active_users selected_clients participants",
        "learning.participation=FRACTION",
        "",
    ),
    (
        "scheduling scheduler client_selection device_selection user_selection sampling",
        "learning.selection learning.participation=FRACTION",
        "",
    ),
    ("uniform", "learning.selection=random", ""),
    ("device torch_device", "learning.accelerator", ""),
    ("cuda gpu gpu_id", "learning.accelerator=cuda", "Train on a GPU; cuda:1 is the second."),
    ("cpu", "learning.accelerator=cpu", ""),
    ("mps", "learning.accelerator=mps", ""),
    ("byzantine attackers adversaries malicious", "adversary.share=FRACTION", ""),
    ("sign_flip sign_flipping", "adversary.attack=flip adversary.share=FRACTION", ""),
    ("gaussian", "adversary.attack=noise adversary.share=FRACTION", ""),
    # The uplink
    ("algorithm method aggregation aggregator uplink transmission", "scheme", ""),
    (
        "error_free errorfree ideal perfect noiseless noise_free lossless no_noise",
        "scheme=error-free",
        "The server gets the true gradients: no fading and no noise.",
    ),
    (
        "noiseless noise_free no_noise inf infinity",
        "channel.noise_power=0",
        "Fading without noise. Leave channel.snr_db out.",
    ),
    ("ideal perfect genie known perfect_csi", "csi=perfect", "The receiver is told the channel."),
    ("imperfect estimated imperfect_csi ls", "csi=pilots", "The channel is estimated."),
    ("channel_estimation", "csi", ""),
    (
        "ota over_the_air analog analogue oac mmse",
        "scheme=aircomp",
        "Least-MSE transceiver for the sum.",
    ),
    (
        "ota over_the_air analog analogue oac channel_inversion inversion baa",
        "scheme=truncated",
        "Truncated channel inversion.",
    ),
    ("zf zero_forcing", "scheme=aircomp options.unbiased=true", "Zero-forcing AirComp."),
    ("signsgd sign majority_vote obda 1bit", "scheme=onebit", "signSGD with a coherent vote."),
    ("signsgd sign majority_vote fsk non_coherent", "scheme=vote", "signSGD, non-coherent."),
    ("non_coherent", "scheme=energy", "Values as energies, with no channel knowledge."),
    (
        "ofdma tdma fdma orthogonal quantisation quantization quantised quantized",
        "scheme=digital",
        "Quantised entries on each device's own resources, under an ideal code.",
    ),
    (
        "bits quantisation_bits quantization_bits",
        "options.bits scheme=digital",
        "Bits of each value that a device sends.",
    ),
    (
        "threshold truncation",
        "options.threshold",
        "Of the channel inversion, under scheme=truncated or onebit.",
    ),
    ("median", "options.rule=median", "The coordinate-wise median, under scheme=separate."),
    ("trimmed trimmed_mean", "options.rule=trimmed", "The trimmed mean, under scheme=separate."),
    ("detector decoder equaliser equalizer combiner", "receiver", ""),
    ("mmse", "receiver=lmmse", ""),
    ("mf matched_filter", "receiver=mrc", ""),
    ("omp compressive_sensing compressed_sensing", "receiver=cs", ""),
    ("top_k topk sparsity sparsification", "learning.top_k=FRACTION", ""),
    ("powersgd low_rank", "compression=subspace", "Each weight matrix in low-rank subspaces."),
    ("rank", "compression_options.rank compression=subspace", "Of each matrix's subspaces."),
    (
        "compression_ratio",
        "compression_options.ratio=FRACTION compression=projection",
        "The values that are sent, over the update's entries.",
    ),
    ("sdr hardware plutosdr adalm_pluto", "link=pluto", "Radios; `pluto-emulated` needs none."),
    ("sim simulation simulated", "link=model", "y = Hx + z on each subcarrier, in one process."),
    ("sim simulation simulated zeromq loopback", "link=zmq", "IQ samples between processes."),
    # The channel
    ("snr uplink_snr ul_snr", "channel.snr_db", "The uplink's mean SNR, in dB."),
    (
        "snr dl_snr",
        "downlink.snr_db",
        "The SNR of the model's broadcast only. The uplink's stays as it is.",
    ),
    (
        "noise noise_power noise_var noise_variance sigma2 n0",
        "channel.noise_power",
        "The uplink's noise variance, linear, where a device is received at power 1.",
    ),
    (
        "noise noise_power sigma noise_std power tx_power transmit_power pmax ebn0 esn0 sinr",
        "channel.snr_db=DB",
        "The uplink's mean SNR, in dB. It sets the noise against a device at full power.",
    ),
    ("downlink_noise dl_noise downlink_noise_power", "downlink.snr_db=DB", ""),
    (
        "error_free ideal perfect noiseless",
        "downlink.snr_db=null",
        "The default: no downlink noise.",
    ),
    ("fading channel_type", "channel.model", ""),
    (
        "rayleigh fading multipath frequency_selective",
        "channel.model=uniform",
        "The default: Rayleigh fading on channel.taps taps. With channel.taps=1 it is flat.",
    ),
    ("rayleigh", "downlink.fading=true downlink.snr_db=DB", "Rayleigh fading on the downlink."),
    ("flat flat_fading block_fading", "channel.taps=1", "Flat Rayleigh fading."),
    (
        "awgn gaussian ideal no_fading",
        "channel.model=awgn",
        "No fading, but noise. scheme=error-free has neither.",
    ),
    ("rician ricean rice los k_factor", "channel.k_factor_db=DB", ""),
    ("paths multipath", "channel.taps=NUMBER", ""),
    ("pdp", "channel.profile", ""),
    ("speed velocity mobility", "channel.doppler_hz=HZ", ""),
    ("radius distance cell_size", "channel.cell_radius_m", ""),
    ("interference jammer jamming sir", "channel.interferer_db=DB", ""),
    # The waveform and the radios
    ("fft nfft subcarriers", "frame.fft_size", ""),
    ("cp cyclic_prefix cp_length guard_interval", "frame.prefix", ""),
    ("pilots pilot_length", "frame.pilot_symbols", ""),
    (
        "fc frequency freq carrier_frequency centre_frequency center_frequency",
        "radio.carrier_hz",
        "",
    ),
    ("fs bandwidth bw sampling_rate samp_rate", "radio.sample_rate_hz", ""),
    ("tx_power transmit_power", "radio.tx_gain_db=DB", "On Plutos: the TX gain."),
    ("impairments rf_impairments", "impairments.enabled=true", "Simulate imperfect radios."),
    ("uri", "radio.transmitters=LIST", ""),
    ("uri", "radio.receivers=LIST", ""),
    (
        "cfo sfo frequency_offset clock_offset",
        "impairments.crystal_ppm=PPM impairments.enabled=true",
        "",
    ),
    ("timing_offset sto", "impairments.start_delay_s=SECONDS impairments.enabled=true", ""),
    ("iq_imbalance", "impairments.image_rejection_db=DB impairments.enabled=true", ""),
    ("bits adc_bits dac_bits", "impairments.bits impairments.enabled=true", ""),
]

# These describe too many things to be suggested for any key but the one that they were given to.
AMBIGUOUS = (
    "auto all none uniform exponential gaussian random constant step cosine energy noise flip "
    "model free sequential projection sign median mse l1 l2 inf infinity flat fading classes "
    "numbers known estimated decay gamma zf zeroforcing mmse"
)
